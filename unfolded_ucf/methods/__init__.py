"""Every precoding method by name, with its settings, what it supports and its look."""
