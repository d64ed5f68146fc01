"""Pictures of what runs and studies have stored."""
