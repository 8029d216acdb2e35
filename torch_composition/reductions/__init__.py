"""What each statistic is: its value on a batch, how two of it merge, and how it takes one in."""
