"""An estimator that casewise knows only as a function of the data."""
