"""What people look at: VTK files, figures, tables and the report."""
