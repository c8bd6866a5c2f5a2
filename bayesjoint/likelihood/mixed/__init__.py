"""Mixed models: a row model whose predictors have smooths or group effects too."""
