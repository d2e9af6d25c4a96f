# Offers C functions only: see curvature.pxd.
