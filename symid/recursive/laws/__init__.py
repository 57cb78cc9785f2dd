"""The estimators: how one sample's error corrects the estimate."""
