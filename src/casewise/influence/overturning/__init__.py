"""The fewest units whose removal overturns a finding: the search, the proof, and chance."""
