"""Many multinomial logits, each on a range of the rows of one shared design matrix."""
