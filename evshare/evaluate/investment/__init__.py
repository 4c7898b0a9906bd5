"""`size`: the batteries and PV that pay best, and what a real controller saves with them."""
