//! A TCP relay between two of our own sockets, which can cut, stall or delay what passes.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::{Site, listen};

#[derive(Clone, Copy, PartialEq)]
pub enum Link {
    Up,
    /// Connections are closed.
    Down,
    /// Replies are held back, to be delivered later.
    Stalled,
}

pub struct Relay {
    pub site: Site,
    shared: Arc<Shared>,
}

struct Shared {
    target: Mutex<String>,
    link: watch::Sender<Link>,
    /// If set, only connections whose request has this text suffer from the link.
    only: Mutex<&'static str>,
    open: AtomicUsize,
    era: AtomicUsize,
    requests: Mutex<String>,
}

impl Relay {
    pub async fn start() -> Self {
        let (listener, site) = listen().await;
        let (target, only, open, era, requests) = Default::default();
        let shared = Arc::new(Shared {
            target,
            link: watch::Sender::new(Link::Up),
            only,
            open,
            era,
            requests,
        });
        tokio::spawn(accept(listener, shared.clone()));
        Self { site, shared }
    }

    pub fn point_at(&self, url: &str) {
        *self.shared.target.lock() = url.trim_start_matches("http://").into();
    }

    pub fn set(&self, link: Link) {
        self.set_for("", link);
    }

    pub fn set_for(&self, request: &'static str, link: Link) {
        *self.shared.only.lock() = request;
        self.shared.link.send_replace(link);
    }

    /// The connections that are open now go silent for good, as when a NAT forgets them.
    pub fn forget_connections(&self) {
        self.shared.era.fetch_add(1, SeqCst);
    }

    pub fn open_connections(&self) -> usize {
        self.shared.open.load(SeqCst)
    }

    /// How often this text has been in a request.
    pub fn saw(&self, text: &str) -> usize {
        self.shared.requests.lock().matches(text).count()
    }
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    while let Ok((client, _)) = listener.accept().await {
        let shared = shared.clone();
        tokio::spawn(async move {
            shared.open.fetch_add(1, SeqCst);
            let _ = pass(client, &shared).await;
            shared.open.fetch_sub(1, SeqCst);
        });
    }
}

async fn pass(mut client: TcpStream, shared: &Shared) -> std::io::Result<()> {
    let target = shared.target.lock().clone();
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let (mut link, mut seen) = (shared.link.subscribe(), String::new());
    let era = shared.era.load(SeqCst);
    let (mut up, mut down) = ([0; 8192], [0; 8192]);
    loop {
        let state =
            if seen.contains(*shared.only.lock()) { *link.borrow_and_update() } else { Link::Up };
        tokio::select! {
            biased;
            () = async {}, if state == Link::Down => return Ok(()),
            _ = link.changed() => {}
            read = client.read(&mut up) => match read? {
                0 => return Ok(()),
                _ if shared.era.load(SeqCst) != era => {}
                length => {
                    let text = String::from_utf8_lossy(&up[..length]);
                    seen = format!("{}{text}", if text.contains(" HTTP/1.1") { "" } else { &seen });
                    shared.requests.lock().push_str(&text);
                    server.write_all(&up[..length]).await?;
                }
            },
            read = server.read(&mut down), if state == Link::Up => match read? {
                0 => return Ok(()),
                length => client.write_all(&down[..length]).await?,
            },
        }
    }
}
