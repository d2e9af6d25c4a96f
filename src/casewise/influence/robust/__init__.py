"""The robust null law: a clean fit that outliers cannot mask, and a tail learnt from the data."""
