"""From masks as people save them to a class per pixel."""
