"""VTK files, figures, tables and the report. The only user of matplotlib and of a renderer.

Takes results, and gives files. May import `evaluate` and all below it.
"""
