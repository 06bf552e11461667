"""The version of the distribution, which both packages share."""

VERSION = "0.1.0"
