"""The two documented imports. The code behind them is in `fem` and `plot`."""
