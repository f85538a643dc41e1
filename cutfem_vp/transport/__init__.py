"""The carried fields' equations, their coupling to a flow and their answers, on any basis."""
