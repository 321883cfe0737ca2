"""Pure functions from surfaces to what people are given. The library, the backtest and the stream share them."""
