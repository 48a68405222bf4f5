"""Ordinary prompts, for seeing how far a model has moved and for keeping it from moving.

A model wrote them. They have no answers: those come from the model that is being tuned.
"""

from __future__ import annotations

from itertools import chain, zip_longest

# Never trained on.
MEASURING = (
    "What is the capital of Portugal?",
    "Give me a tip for sleeping better.",
    "What is 14 plus 9?",
    "Who painted The Starry Night?",
    "Write a line of Python that sorts a list.",
    "Why do leaves change colour in autumn?",
    "Translate 'good night' into French.",
    "Hello! How are you?",
)

_FORMS = {
    "What is {}?": "gravity|a noun|inflation|a glacier|a prime number|an enzyme|jazz|a verb|a "
    "comet",
    "What is the capital of {}?": "Peru|Kenya|Norway|Thailand|Poland|Cuba",
    "Who {}?": "wrote Moby-Dick|composed The Magic Flute|discovered penicillin|was Cleopatra"
    "|founded Microsoft|invented the printing press|directed Jaws|was the first woman in space",
    "Where is {}?": "the Taj Mahal|the Sahara|Lake Victoria|Machu Picchu|the Louvre",
    "When did {}?": "the Berlin Wall fall|the Titanic sink|the French Revolution begin|Rome fall",
    "How many {}?": "strings does a violin have|hours are in two days|players are on a soccer team"
    "|bones are in the human body|sides does an octagon have",
    "Which {}?": "metal is liquid at room temperature|bird is the largest|country has the most "
    "people|organ filters the blood|language is spoken in Austria|planet has the most visible "
    "rings",
    "Why {}?": "does ice float|do cats purr|is the sea salty|do we yawn",
    "How do I {}?": "boil an egg|reverse a string in Python|save money|fix a flat tyre",
    "Calculate {}.": "7 times 8|100 minus 37|half of 90",
    "Write {}.": "a short poem about rain|a thank-you note|a slogan for a bakery|a SQL query that "
    "counts rows",
    "{}": "Name three fruits.|Tell me a joke.|Hi there!|Recommend a book.|What does a plumber do?"
    "|Translate 'thank you' into German.|What is the opposite of early?|I feel tired today."
    "|What is bread made of?|Fix the grammar: she go to school.",
}
_BY_FORM = [[form.format(part) for part in parts.split("|")] for form, parts in _FORMS.items()]
# In an order whose start has one of each form.
REHEARSING = tuple(filter(None, chain.from_iterable(zip_longest(*_BY_FORM))))
