"""From folders, tables and files to labeled pictures and their pixels. Nothing here imports torch."""
