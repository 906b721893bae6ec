"""Learning graphs with fixed constants from labelled beats."""
