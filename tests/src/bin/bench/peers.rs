//! The programs that ours are measured beside.

use std::{fs, net::SocketAddr};

use base64::{Engine, prelude::BASE64_STANDARD};
use ci_tests::{Launch, Port, Process, Redis, find_tool};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use crate::origin::{Manner, Origin};

/// One nginx process that relays everything to the origin, with its log off and large buffers.
pub struct Nginx {
    pub process: Process,
    pub port: Port,
}

impl Nginx {
    pub async fn start(origin: &Origin) -> Option<Self> {
        let program = find_tool("nginx")?;
        let (port, dir) = (Port::reserve(), tempfile::tempdir().expect("a folder"));
        let settings = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr;
            events {{ worker_connections 4096; }}
            http {{
                access_log off;
                client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi;
                uwsgi_temp_path uwsgi; scgi_temp_path scgi;
                upstream origin {{ server {}; keepalive 128; keepalive_requests 10000000; }}
                server {{
                    listen {}; keepalive_requests 10000000; client_max_body_size 0;
                    proxy_http_version 1.1; proxy_set_header Connection '';
                    proxy_buffering off; proxy_request_buffering off;
                    location / {{ proxy_pass http://origin; proxy_buffer_size 16k; proxy_buffers 4 16k; }}
                    location ~ /artifacts$ {{
                        proxy_pass http://origin; client_body_buffer_size 256k;
                        proxy_buffer_size 256k; proxy_buffers 4 256k;
                    }}
                }}
            }}",
            origin.url.authority(),
            port.address(),
        );
        fs::write(dir.path().join("nginx.conf"), settings).expect("settings");
        let launch =
            Launch::new(program).args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir.path());
        let mut process = launch.spawn_in("nginx", dir);
        process.wait_until(async || port.is_listening().await).await;
        Some(Self { process, port })
    }
}

/// GitLab Workhorse, which holds job requests until Redis says that the queue has changed.
pub struct Workhorse {
    pub process: Process,
    pub port: Port,
    pub origin: Origin,
    redis_connection: BufReader<TcpStream>,
    _redis: Redis,
}

impl Workhorse {
    pub const NAME: &str = "Workhorse";
    /// The name of a figure that was measured earlier, for runs without `WORKHORSE_BIN`.
    pub const QUOTED: &str = "Workhorse 8.8, quoted";

    pub async fn start() -> Option<Self> {
        let program = std::env::var_os("WORKHORSE_BIN").filter(|path| !path.is_empty())?;
        let (origin, redis) = (Origin::start(Manner::Bare).await, Redis::start().await);
        let redis_url: url::Url = redis.url().parse().expect("a URL");
        let redis_address: SocketAddr = redis_url.authority().parse().expect("an address");
        let (port, dir) = (Port::reserve(), tempfile::tempdir().expect("a folder"));
        fs::write(dir.path().join("secret"), BASE64_STANDARD.encode([7; 32])).expect("a secret");
        let settings =
            format!("[redis]\nURL = 'tcp://{redis_address}'\nMaxActive = 64\nMaxIdle = 64\n");
        fs::write(dir.path().join("config.toml"), settings).expect("settings");
        let mut process = Launch::new(program)
            .args(["-listenAddr", &port.address().to_string()])
            .args(["-authBackend", origin.url.as_str().trim_end_matches('/')])
            .args(["-config", "config.toml", "-secretPath", "secret", "-logFormat", "none"])
            .args(["-apiCiLongPollingDuration", "50s"])
            .spawn_in("workhorse", dir);
        process.wait_until(async || port.is_listening().await).await;
        let connection = TcpStream::connect(redis_address).await.expect("Redis");
        connection.set_nodelay(true).expect("TCP_NODELAY");
        let mut workhorse = Self {
            process,
            port,
            origin,
            redis_connection: BufReader::new(connection),
            _redis: redis,
        };
        workhorse.add_jobs(0).await;
        Some(workhorse)
    }

    /// Queues jobs and announces the queue's new version, as GitLab does.
    pub async fn add_jobs(&mut self, count: usize) -> usize {
        let (key, version) =
            (format!("runner:build_queue:{}", Origin::TOKEN), self.origin.add_jobs(count));
        let commands =
            format!("SET {key} {version}\r\nPUBLISH workhorse:notifications {key}={version}\r\n");
        self.redis_connection.write_all(commands.as_bytes()).await.expect("Redis");
        for expected in ['+', ':'] {
            let mut reply = String::new();
            self.redis_connection.read_line(&mut reply).await.expect("Redis");
            assert!(reply.starts_with(expected), "Redis answered {reply}");
        }
        version
    }
}
