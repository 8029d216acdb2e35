"""Running averages: SCGD, ASCGD, ASCPG and Tracked."""
