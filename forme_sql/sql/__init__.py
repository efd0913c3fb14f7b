"""SQL in any dialect: parsing a user's text, making it portable, and rendering our templates."""
