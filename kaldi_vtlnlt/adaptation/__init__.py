"""The steps of `adapt`: cross-validation, the verdict, and the back ends for GMM, MFA and Vosk models."""
