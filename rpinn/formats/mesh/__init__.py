"""Mesh files, as conforming meshes of simplices with their named parts."""
