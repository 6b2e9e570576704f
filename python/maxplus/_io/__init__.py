"""Format-independent reading and writing of text, tables, workbooks and documents."""
