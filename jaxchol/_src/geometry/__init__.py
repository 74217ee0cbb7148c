"""What needs only distances: the maximin ordering, and the search for neighbours."""
