GROUPED_TIMES = "grouped_times"
