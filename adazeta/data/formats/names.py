"""The usual names of columns, by what they hold. Of each tuple, the first is the standard one."""

import re

# The input
TEXT = ("text", "sentence", "prompt", "question", "input", "instruction", "query", "problem")
INSTRUCTION = ("instruction", "prompt", "question", "query", "problem", "user", "inputs")
CONTEXT = (
    *("context", "input", "article", "passage", "document", "paragraph", "background", "story"),
    *("text", "sentence", "body", "content", "dialogue", "transcript", "evidence", "contexts"),
    *("input_text", "source_text", "abstract", "premise", "support", "doc", "knowledge", "schema"),
)
PAIRS = (
    *(("text", "text_pair"), ("premise", "hypothesis"), ("evidence", "claim")),
    *(
        ("anchor", "positive"),
        ("source", "target"),
    ),
    *(("title", "body"), ("title", "content"), ("title", "abstract"), ("subject", "body")),
)
SYSTEM = (
    *("system", "system_prompt", "system_message", "system prompt"),
    *("system_instruction", "systeminstruction"),
)
HISTORY = ("history", "chat_history", "conversation_history")
TOOLS = ("tools", "functions", "toolconfig")
TEMPLATE_OPTIONS = ("chat_template_kwargs",)
CHOICES = ("choices", "options")

# The answer
LABEL = ("label", "labels", "class", "sentiment", "category")
SCORE = ("score", "similarity", "similarity_score", "relatedness_score", "target")
COMPLETION = ("completion", "response", "output", "answer", "assistant", "reply")
MESSAGES = (
    *("messages", "conversations", "conversation", "chat"),
    *("dialog", "dialogue", "turns", "contents"),
)
DOCUMENT = ("text", "content", "document", "code", "body", "sentence", "article")

KNOWN = (*TEXT, *INSTRUCTION, *LABEL, *COMPLETION, *CHOICES, *CONTEXT[:3], "messages", "score")

# What numbers a row, and is never its input.
ID = re.compile(r"(.*[_ ])?(id|idx|index|uuid|guid)|unnamed: 0|__index_level_0__|#|row|nr|no\.")
# What is about a row, and is neither read nor learned.
BOOKKEEPING = re.compile(
    rf"{ID.pattern}|(.*[_ ])?(url|uri|link|date|time|timestamp|year|hash|path|count)"
    r"|source|dataset|split|subset|meta|metadata|licen[sc]e|author"
    r"|lang|language|title|file|filename|created_at|updated_at|dump|annotator"
)
# What says more about the answer, and would give it away.
ABOUT_THE_ANSWER = re.compile(
    r"(label|answer)[_ ].*|notes?|comments?|explanation|rationale|reason(ing)?|solution|feedback"
)
