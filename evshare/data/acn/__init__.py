"""The measured data set acn-2019: where it is kept, how it is fetched, and the scenarios made of it."""
