"""The steps of `adapt`: reading any speech, adapting either kind of model, and checking whether it helped."""
