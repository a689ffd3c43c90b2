"""What a posterior adds to a result: its runs, their verdict, replicates and LOO."""
