"""An executor through which a test sees what a study does, and disturbs it."""


class Meddling:
    """Passes work to an executor, and does something once the first chunk is finished."""

    def __init__(self, executor, action=lambda: None):
        self.executor, self.action, self.submitted = executor, action, 0

    def submit(self, function, chunk):
        future = self.executor.submit(function, chunk)
        if self.submitted == 0:
            future.add_done_callback(lambda _: self.action())
        self.submitted += len(chunk)
        return future
