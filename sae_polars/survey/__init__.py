"""Survey designs and direct estimates."""

__all__: list[str] = []
