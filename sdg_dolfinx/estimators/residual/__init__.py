"""The paper's two estimators, which weigh the residuals."""
