"""The dose on the anatomy: the viewer's data, and figures of three planes."""
