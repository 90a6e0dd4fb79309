"""Read text, tables and TOML as people save them, word their problems, and write files safely."""
