"""The model of late reports. docs/methods-nowcasts.md describes it."""
