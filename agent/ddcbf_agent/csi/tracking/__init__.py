"""The model of one link, which denoises its soundings and predicts them."""
