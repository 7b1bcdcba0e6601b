//! What this thread logs.

use std::sync::Arc;

use parking_lot::Mutex;

/// Collects the logs of a test whose runtime has one thread, for as long as it lives.
pub struct Logs {
    text: Arc<Mutex<Vec<u8>>>,
    _default: tracing::subscriber::DefaultGuard,
}

struct Writer(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Logs {
    pub fn capture() -> Self {
        // While there is only one subscriber, tracing asks the thread that first reaches a log statement
        // whether it is wanted, and another test's thread would say no for good.
        static SECOND: std::sync::OnceLock<tracing::Dispatch> = std::sync::OnceLock::new();
        SECOND.get_or_init(|| tracing_subscriber::fmt().with_writer(std::io::sink).finish().into());

        let text = Arc::<Mutex<Vec<u8>>>::default();
        let shared = text.clone();
        let subscriber =
            tracing_subscriber::fmt().with_ansi(false).with_writer(move || Writer(shared.clone()));
        Self { text, _default: tracing::subscriber::set_default(subscriber.finish()) }
    }

    /// What was logged since the last call.
    pub fn take(&self) -> String {
        String::from_utf8(std::mem::take(&mut self.text.lock())).unwrap()
    }
}
