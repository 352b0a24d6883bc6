"""Marks for the warnings that a test's data causes by the way. Any other warning of the package fails it."""

import pytest


def _ignoring(start):
    return pytest.mark.filterwarnings(f"ignore:{start}")


absent_classes = _ignoring(".* classes have no samples")
at_chance = _ignoring("On its held-out samples, the fit is no better")
augmented_loader = _ignoring("The loader seems to augment")
changed_backbone = _ignoring("The backbone's weights have changed")
copies = _ignoring(".*(copies or near copies|nearly identical pictures)")
lost_classes = _ignoring(".* knows the classes")
missing_font = _ignoring("No installed font")
no_preprocessor = _ignoring("Found no preprocessor_config")
other_files = _ignoring("Passed over files")
other_size = _ignoring("This .* does not take pictures of")
resumed_in_mid_epoch = _ignoring("Training resumes in mid-epoch")
small_classes = _ignoring("The classes .* have fewer distinct samples")
training_mode = _ignoring("The head was fitted on the model's embeddings in eval mode")
unreadable_pictures = _ignoring("Skipped .* pictures that cannot be read")
unsorted_pictures = _ignoring("Left out .* in no class's subfolder")
