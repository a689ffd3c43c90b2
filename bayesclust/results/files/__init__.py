"""The file of a saved result: what it holds, what it shows without the data, and how it is locked."""
