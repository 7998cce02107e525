use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::TcpSocket;
use url::Url;

/// A loopback port kept for one server, across its restarts.
///
/// A socket stays bound to the port without listening. Linux then gives the port to nobody who
/// asks for a free one, yet lets a server with `SO_REUSEADDR` listen on it.
pub struct Port {
    address: SocketAddr,
    _reservation: Option<TcpSocket>,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = TcpSocket::new_v4().expect("a socket");
        socket.set_reuseaddr(true).expect("SO_REUSEADDR");
        socket.bind((Ipv4Addr::LOCALHOST, 0).into()).expect("a free port");
        let address = socket.local_addr().expect("the socket's address");
        Self { address, _reservation: cfg!(target_os = "linux").then_some(socket) }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn number(&self) -> u16 {
        self.address.port()
    }

    pub fn url(&self) -> Url {
        format!("http://{}", self.address).parse().expect("a URL")
    }

    pub async fn is_listening(&self) -> bool {
        tokio::net::TcpStream::connect(self.address).await.is_ok()
    }
}
