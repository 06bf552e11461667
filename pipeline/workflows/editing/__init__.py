"""Planning as a conversation: a patient that is loaded once, and goals that change."""
