"""Finding items, and what their bands are: names, blur, physical values and masks. Internal."""
