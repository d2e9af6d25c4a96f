# Offers C functions only: see linalg.pxd.
