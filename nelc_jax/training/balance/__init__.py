"""The last stage of training: the least move of the encoder that gives each kind its share."""
