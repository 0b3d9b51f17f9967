"""The mathematics of Reweigh and the processes that run it. Knows neither HTTP nor SQL."""
