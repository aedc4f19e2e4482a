"""`study=speed`: the time of each method, and of tuned rivals at the network's rate."""
