"""RT Plans and RT Ion Plans."""
