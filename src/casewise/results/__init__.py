"""Result tables and their printed and stored forms. Nothing here knows a model."""
