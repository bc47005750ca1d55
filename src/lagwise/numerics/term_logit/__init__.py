"""A multinomial logit made of sparse terms, each with a normal prior whose width the data choose."""
