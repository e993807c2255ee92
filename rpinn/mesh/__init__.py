"""Meshes of simplices in any dimension: build, refine, locate.

Takes arrays, and gives arrays. May import `base`.
"""
