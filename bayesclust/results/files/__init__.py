"""The file of a saved result: its contents, the part readable without the data, and its encryption."""
