"""Files from outside: YAML, tables and meshes, as people save them.

Takes a path, and gives arrays and names. May import `mesh` and `base`.
"""
