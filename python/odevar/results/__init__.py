"""What a run returns, with its figures (`plots`), words (`report`) and files (`storage`)."""
