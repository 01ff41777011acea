"""How does training end? With the least update of the encoder that gives each cluster its share."""
