"""The results of completed data frames, pooled."""
