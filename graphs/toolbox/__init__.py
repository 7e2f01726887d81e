"""The typed tools that act on whole studies, for the chat, the MCP server and users' graphs."""
