//! What the operator's signals ask for.

pub enum Signal {
    #[cfg_attr(not(unix), expect(dead_code))]
    Reload,
    Stop,
}

/// Keeps a SIGHUP from ending the process, until [`Signals`] takes it over.
pub struct SighupListener(#[cfg(unix)] tokio::signal::unix::Signal);

impl SighupListener {
    pub fn listen() -> std::io::Result<Self> {
        Ok(Self(
            #[cfg(unix)]
            tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?,
        ))
    }
}

/// Listens from its making on, so that an early signal is not missed.
pub struct Signals(#[cfg(unix)] [tokio::signal::unix::Signal; 3]);

#[cfg(unix)]
impl Signals {
    pub fn listen(SighupListener(hangup): SighupListener) -> std::io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, hangup]))
    }

    pub async fn next(&mut self) -> Signal {
        let [terminate, interrupt, hangup] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => Signal::Stop,
            _ = interrupt.recv() => Signal::Stop,
            _ = hangup.recv() => Signal::Reload,
        }
    }

    /// Waits for a signal to stop. One to reload is kept for [`next`](Self::next).
    async fn stop(&mut self) {
        let [terminate, interrupt, _] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

#[cfg(not(unix))]
impl Signals {
    pub fn listen(_: SighupListener) -> std::io::Result<Self> {
        Ok(Self())
    }

    pub async fn next(&mut self) -> Signal {
        self.stop().await;
        Signal::Stop
    }

    async fn stop(&mut self) {
        let _ = tokio::signal::ctrl_c().await;
    }
}

impl Signals {
    /// The result of `work`, or `None` if a signal to stop comes first.
    pub async fn unless_stopped<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            result = work => Some(result),
            () = self.stop() => None,
        }
    }
}
